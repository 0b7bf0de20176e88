"""The compiled functions that Python calls. Importing this loads them, or compiles them the first time."""

from nestraid.engine import picks
from nestraid.engine.compiled import claims, program, records, request
from nestraid.engine.compiled.memory import INT, LONG, Entry, c_function, call, record_at
from nestraid.engine.compiled.program import run_at, workspace_at
from nestraid_kernels.jit import words_at

_get_buffer = c_function("PyObject_GetBuffer", INT, LONG, LONG, INT)
_release_buffer = c_function("PyBuffer_Release", INT, LONG)
_clear_error = c_function("PyErr_Clear", INT)
_save_thread, _restore_thread = c_function("PyEval_SaveThread", LONG), c_function("PyEval_RestoreThread", INT, LONG)
_WRITABLE = 1


@records.record
class _View(records.Record):
    """The start of C's `Py_buffer`."""

    base: int
    owner: int
    length: int


_view_at = record_at(_View)


def _stream(execute: int, geometry: int, workspace: int, programs: int, count: int, step: int) -> int:
    """Run programs like the workspace's first run, each `step` further on. Return how many went without a hitch."""
    space = workspace_at(workspace, 0)
    run, phases = run_at(space.runs, 0), records.READ | records.SUM | records.VERIFY | records.WRITE
    for index in range(count):
        run.program = words_at(programs)[index]
        if call(execute, (geometry, workspace, space.runs, phases)):
            return index
        run.start += step
    return count


def _locate(python_object: int, workspace: int) -> int:
    """Return the address of an object's bytes, or 0."""
    view = workspace_at(workspace, 0).py_buffer
    if _get_buffer(python_object, view, 0):
        _clear_error()
        return 0
    address = _view_at(view, 0).base
    _release_buffer(view)
    return address


def _serve_object(serve: int, exchange: int, workspace: int, kind: int, offset: int, python_object: int) -> int:
    """Do a request on the bytes of a Python object. Its caller holds the GIL, and gets it back."""
    view = workspace_at(workspace, 0).py_buffer
    if _get_buffer(python_object, view, 0 if kind & records.WRITES else _WRITABLE):
        _clear_error()
        return records.DECLINED
    thread = _save_thread()
    status = call(serve, (exchange, workspace, kind, offset, _view_at(view, 0).length, _view_at(view, 0).base))
    _restore_thread(thread)
    _release_buffer(view)
    return status


execute = Entry(program.execute)
stream = Entry(_stream)
locate = Entry(_locate, holds_gil=True)
serve = Entry(request.serve, [picks.__file__])
serve_object = Entry(_serve_object, holds_gil=True)
add_plan = Entry(request.add_plan)
for_python = Entry(claims.for_python)
