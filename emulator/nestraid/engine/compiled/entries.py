"""The compiled functions that Python calls. Importing this loads them, or compiles them the first time."""

from nestraid.engine import picks
from nestraid.engine.compiled import claims, program, records, request
from nestraid.engine.compiled.memory import INT, LONG, Entry, c_function, call
from nestraid.engine.compiled.program import run_at, vector_at, workspace_at
from nestraid_kernels.jit import words_at

_get_buffer = c_function("PyObject_GetBuffer", INT, LONG, LONG, INT)
_release_buffer = c_function("PyBuffer_Release", INT, LONG)
_clear_error = c_function("PyErr_Clear", INT)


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
    """Return the address of an object's bytes, or 0. A `Py_buffer` starts with it, as a `Vector` does."""
    view = workspace_at(workspace, 0).vectors
    if _get_buffer(python_object, view, 0):
        _clear_error()
        return 0
    address = vector_at(view, 0).base
    _release_buffer(view)
    return address


execute = Entry(program.execute)
stream = Entry(_stream)
locate = Entry(_locate, holds_gil=True)
serve = Entry(request.serve, [picks.__file__])
add_plan = Entry(request.add_plan)
for_python = Entry(claims.for_python)
