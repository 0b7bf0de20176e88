"""What becomes of each fio option. One that is not listed here is refused, so a newer fio opens no new way out."""


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


ALIASES = {
    "blockalign": "ba",
    "blocksize": "bs",
    "blocksize_range": "bsrange",
    "fileoffset": "offset",
    "fill_fs": "fill_device",
    "io_limit": "io_size",
    "iomem": "mem",
    "nr_files": "nrfiles",
    "readwrite": "rw",
    "timeout": "runtime",
    "wait_for_previous": "stonewall",
}
"""The second names of the options that nestraid looks at."""

PASSED = _words("""
    rw rw_sequencer bs ba bsrange bssplit bs_unaligned blocksize_unaligned bs_is_seq_rand rwmixread rwmixwrite
    rwmixcycle size io_size filesize offset offset_align offset_increment number_ios num_range loops numjobs
    randrepeat allrandrepeat randseed norandommap softrandommap random_generator random_distribution
    random_sequence_stride percentage_random percentage_sequential sprandom spr_num_regions spr_op spr_cs
    ioengine iodepth iodepth_batch iodepth_batch_submit iodepth_batch_complete iodepth_batch_complete_min
    iodepth_batch_complete_max iodepth_low serialize_overlap io_submit_mode direct buffered atomic sync invalidate
    fadvise_hint fsync fdatasync write_barrier sync_file_range end_fsync end_syncfs fsync_on_close write_hint
    lockfile pre_read startdelay runtime time_based ramp_time ramp_size clocksource job_start_clock_id
    mem iomem_align mem_align hugepage-size lockmem
    verify verify_only do_verify verify_policy verifysort verifysort_nr verify_interval verify_offset
    verify_pattern verify_pattern_interval verify_fatal verify_dump verify_async verify_async_cpus verify_backlog
    verify_backlog_batch experimental_verify verify_write_sequence verify_header_seed
    trim_percentage trim_verify_zero trim_backlog trim_backlog_batch
    read_iolog_chunked replay_no_stall replay_scale replay_align replay_time_scale replay_skip
    zonemode zonesize zonecapacity zonerange zoneskip read_beyond_wp max_open_zones job_max_open_zones
    ignore_zone_limits zone_reset_threshold zone_reset_frequency recover_zbd_write_error write_zone_remainder
    nice prio prioclass priohint cpumask cpus_allowed cpus_allowed_policy numa_cpu_nodes numa_mem_policy thread
    thinktime thinktime_spin thinkcycles thinktime_blocks thinktime_blocks_type thinktime_iotime
    rate rate_min ratemin rate_iops rate_iops_min rate_process rate_cycle ratecycle rate_ignore_thinktime
    max_latency latency_target latency_window latency_percentile latency_run
    flow flow_id flow_watermark flow_sleep stonewall new_group wait_for exitall exit_what exitall_on_error
    steadystate ss steadystate_duration ss_dur steadystate_ramp_time ss_ramp steadystate_check_interval ss_interval
    per_job_logs log_entries log_avg_msec log_hist_msec log_hist_coarseness log_window_value log_max_value
    log_offset log_prio log_issue_time log_compression log_compression_cpus log_store_compressed log_unix_epoch
    log_alternate_epoch log_alternate_epoch_clock_id bwavgtime iopsavgtime block_error_percentiles
    zero_buffers refill_buffers scramble_buffers buffer_pattern buffer_compress_percentage buffer_compress_chunk
    dedupe_percentage dedupe_global dedupe_mode dedupe_working_set_percentage
    group_reporting stats clat_percentiles lat_percentiles slat_percentiles percentile_list significant_figures
    unified_rw_reporting disk_util gtod_reduce gtod_cpu disable_lat disable_clat disable_slat disable_bw
    disable_bw_measurement continue_on_error ignore_error error_dump kb_base unit_base
""")

_PRIORITIES = "cmdprio cmdprio_percentage cmdprio_class cmdprio_hint cmdprio_bssplit"
ENGINES = {
    **dict.fromkeys(("sync", "psync", "vsync", "pvsync", "posixaio", "splice", "nbd"), _words("")),
    "pvsync2": _words("hipri hipri_percentage uncached nowait"),
    "mmap": _words("thp"),
    "libaio": _words(f"userspace_reap nowait libaio_vectored {_PRIORITIES}"),
    "io_uring": _words(f"""hipri fixedbufs registerfiles sqthread_poll sqthread_poll_cpu nonvectored uncached nowait
        force_async {_PRIORITIES}"""),
    "cpuio": _words("cpuload cpuchunks cpumode exit_on_io_done"),
}
"""The engines that may run, each with the options that are its own."""
ENGINE_OPTIONS = frozenset().union(*ENGINES.values())
QUEUEING_ENGINES = ("libaio", "io_uring", "posixaio", "nbd")
"""The others have one request under way, whatever `iodepth` says."""
ENGINES_REFUSED = {
    _words("null page_fault"): "does no I/O",
    _words("exec"): "runs a command",
    _words("falloc ftruncate e4defrag filecreate filestat filedelete dircreate dirstat dirdelete"): (
        "tests a file system, and the array is a block device"
    ),
    _words("net netsplice rdma http nfs rados rbd gfapi gfapi_async libhdfs libiscsi dfs"): "talks to a host",
}

TARGETS = ("filename", "filename_format", "directory", "opendir", "uri")
"""They say where the I/O goes, and are overridden only if the user agrees."""
LOGS = ("write_bw_log", "write_iops_log", "write_lat_log", "write_hist_log", "write_iolog")
PATTERNS = ("buffer_pattern", "verify_pattern")
"""They may name a file to read, in single quotes."""
REDIRECTED = frozenset(("name", "read_iolog", "replay_redirect", *TARGETS, *LOGS))

IDLE = _words("""
    description comm filetype unique_filename openfiles file_service_type fallocate overwrite create_serialize
    create_fsync create_on_open allow_file_create allow_mounted_write fill_device threads
""")
"""They change nothing where the one target exists and cannot grow, so they are left out without a word."""
LEFT_OUT = {
    "nrfiles": "the array is one file",
    "unlink": "the array cannot be deleted",
    "unlink_each_loop": "the array cannot be deleted",
    "ioscheduler": "it would change a device of this machine",
    "verify_state_save": "the array is filled anew before the next run",
}
REFUSED = {
    **dict.fromkeys(("exec_prerun", "exec_postrun"), "runs a command; run that yourself, before or after"),
    **dict.fromkeys(("cgroup", "cgroup_nodelete", "cgroup_weight"), "changes this machine's control groups"),
    **dict.fromkeys(("uid", "gid"), "changes the user, and only the one who mounted the array can reach it"),
    **dict.fromkeys(
        ("merge_blktrace_file", "merge_blktrace_scalars", "merge_blktrace_iters"),
        "merges traces; do that first with `fio --merge-blktrace-only`, and replay the result",
    ),
    **dict.fromkeys(
        _words("fdp fdp_pli fdp_pli_select dataplacement data_placement plids plid_select dp_scheme"),
        "needs an NVMe drive with data placement",
    ),
    **dict.fromkeys(
        _words("md_per_io_size pi_act pi_chk apptag apptag_mask"), "needs an NVMe drive with protection information"
    ),
    "profile": "loads jobs that choose their own files and devices",
    "file_append": "writes beyond the end, and the array cannot grow",
    "create_only": "only makes files, and does no I/O on the array",
    "verify_state_load": "checks what an earlier run wrote, and nestraid fills the array anew",
}
SWITCHES = _words("unlink unlink_each_loop verify_state_save file_append create_only verify_state_load fdp")
"""Those among the last two tables that ask for nothing when set to 0."""

KNOWN = PASSED | ENGINE_OPTIONS | REDIRECTED | IDLE | LEFT_OUT.keys() | REFUSED.keys()
