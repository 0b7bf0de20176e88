/*
 * The mount's peer: a FUSE file system with one file, `disk`, whose reads and writes go straight to a plain file.
 *
 * Usage: passthrough FILE MOUNTPOINT. It prints a line once it is mounted, and unmounts on SIGTERM.
 *
 * It is meant to be as fast as libfuse allows: the low-level interface, its pool of threads, no page cache, and one
 * system call on the file for each request.
 */
#define _GNU_SOURCE
#define _FILE_OFFSET_BITS 64
#define FUSE_USE_VERSION 32

#include <errno.h>
#include <fcntl.h>
#include <fuse_lowlevel.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <unistd.h>

enum {
    DISK_INODE = FUSE_ROOT_ID + 1,
    PAGE_BYTES = 4096,
    MOST_REQUEST_BYTES = 1 << 20,
    MOST_IN_FLIGHT = 128,
    CACHE_SECONDS = 3600,
};

struct backing {
    int fd;
    struct stat disk, root;
    pthread_key_t read_buffer; /* Each thread has its own, which is freed when libfuse ends the thread. */
};

static void agree_on_limits(void *unused, struct fuse_conn_info *connection)
{
    connection->max_write = MOST_REQUEST_BYTES;
    /* By default Linux holds back all but 12 of fio's requests. */
    connection->max_background = connection->congestion_threshold = MOST_IN_FLIGHT;
}

static void look_up(fuse_req_t request, fuse_ino_t parent, const char *name)
{
    const struct backing *backing = fuse_req_userdata(request);
    struct fuse_entry_param entry = {0};

    if (parent != FUSE_ROOT_ID || strcmp(name, "disk") != 0) {
        fuse_reply_err(request, ENOENT);
        return;
    }
    entry.ino = DISK_INODE;
    entry.attr = backing->disk;
    entry.attr_timeout = entry.entry_timeout = CACHE_SECONDS;
    fuse_reply_entry(request, &entry);
}

static void describe(fuse_req_t request, fuse_ino_t inode, struct fuse_file_info *file)
{
    const struct backing *backing = fuse_req_userdata(request);

    fuse_reply_attr(request, inode == DISK_INODE ? &backing->disk : &backing->root, CACHE_SECONDS);
}

static void open_uncached(fuse_req_t request, fuse_ino_t inode, struct fuse_file_info *file)
{
    file->direct_io = 1;
    fuse_reply_open(request, file);
}

static void pass_read(fuse_req_t request, fuse_ino_t inode, size_t length, off_t offset, struct fuse_file_info *file)
{
    const struct backing *backing = fuse_req_userdata(request);
    void *buffer = pthread_getspecific(backing->read_buffer);
    ssize_t count;

    if (!buffer && posix_memalign(&buffer, PAGE_BYTES, MOST_REQUEST_BYTES) == 0)
        pthread_setspecific(backing->read_buffer, buffer);
    if (!buffer || length > MOST_REQUEST_BYTES)
        fuse_reply_err(request, ENOMEM);
    else if ((count = pread(backing->fd, buffer, length, offset)) < 0)
        fuse_reply_err(request, errno);
    else
        fuse_reply_buf(request, buffer, count);
}

static void pass_write(fuse_req_t request, fuse_ino_t inode, const char *bytes, size_t length, off_t offset,
                       struct fuse_file_info *file)
{
    const struct backing *backing = fuse_req_userdata(request);
    ssize_t count = pwrite(backing->fd, bytes, length, offset);

    if (count < 0)
        fuse_reply_err(request, errno);
    else
        fuse_reply_write(request, count);
}

static void pass_sync(fuse_req_t request, fuse_ino_t inode, int data_only, struct fuse_file_info *file)
{
    const struct backing *backing = fuse_req_userdata(request);

    fuse_reply_err(request, fdatasync(backing->fd) == 0 ? 0 : errno);
}

static const struct fuse_lowlevel_ops operations = {
    .init = agree_on_limits,
    .lookup = look_up,
    .getattr = describe,
    .open = open_uncached,
    .read = pass_read,
    .write = pass_write,
    .fsync = pass_sync,
};

int main(int argc, char **argv)
{
    struct fuse_args no_options = FUSE_ARGS_INIT(1, argv);
    struct fuse_loop_config pool = {.clone_fd = 0, .max_idle_threads = 10};
    struct fuse_session *session;
    struct backing backing;
    int outcome;

    if (argc != 3) {
        fprintf(stderr, "usage: %s FILE MOUNTPOINT\n", argv[0]);
        return EXIT_FAILURE;
    }
    if ((backing.fd = open(argv[1], O_RDWR)) < 0 || fstat(backing.fd, &backing.disk) != 0 ||
        stat(argv[2], &backing.root) != 0 || (errno = pthread_key_create(&backing.read_buffer, free)) != 0) {
        perror(argv[0]);
        return EXIT_FAILURE;
    }
    backing.disk.st_ino = DISK_INODE;
    backing.root.st_ino = FUSE_ROOT_ID;

    prctl(PR_SET_PDEATHSIG, SIGTERM); /* A benchmark that is killed leaves no mount behind. */
    session = fuse_session_new(&no_options, &operations, sizeof operations, &backing);
    if (!session || fuse_set_signal_handlers(session) != 0 || fuse_session_mount(session, argv[2]) != 0)
        return EXIT_FAILURE;
    puts("mounted");
    fflush(stdout);

    outcome = fuse_session_loop_mt(session, &pool);
    fuse_session_unmount(session);
    return outcome < 0 ? EXIT_FAILURE : EXIT_SUCCESS;
}
