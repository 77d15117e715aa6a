/* With LD_PRELOAD, makes the folder named by FAKE_BUCKET refuse what the strictest mounted buckets do: renaming, locking,
 * appending, and seeking in a file that is being written. It holds for compiled libraries as well as for Python. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <unistd.h>

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))
#define REFUSE(code) (errno = (code), -1)
#define LAST_ARGUMENT(type, after) ({ va_list rest; va_start(rest, after); type last = va_arg(rest, type); va_end(rest); last; })

static int inside(const char *path) {
    const char *bucket = getenv("FAKE_BUCKET");
    return bucket && strncmp(path, bucket, strlen(bucket)) == 0;
}

static int open_inside(int file) {
    char link[32], path[PATH_MAX] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    return readlink(link, path, sizeof path - 1) > 0 && inside(path);
}

int rename(const char *from, const char *to) { return inside(to) ? REFUSE(ENOSYS) : REAL(rename)(from, to); }

int flock(int file, int operation) { return open_inside(file) ? REFUSE(ENOTSUP) : REAL(flock)(file, operation); }

int fcntl(int file, int command, ...) {
    int locks = command == F_SETLK || command == F_SETLKW || command == F_OFD_SETLK || command == F_OFD_SETLKW;
    return locks && open_inside(file) ? REFUSE(ENOTSUP) : REAL(fcntl)(file, command, LAST_ARGUMENT(void *, command));
}

int fcntl64(int file, int command, ...) { return fcntl(file, command, LAST_ARGUMENT(void *, command)); }

int open64(const char *path, int flags, ...) {
    return flags & O_APPEND && inside(path) ? REFUSE(EPERM) : REAL(open64)(path, flags, LAST_ARGUMENT(int, flags));
}

off64_t lseek64(int file, off64_t offset, int whence) {
    int writing = (REAL(fcntl)(file, F_GETFL) & O_ACCMODE) != O_RDONLY;
    int moves = whence == SEEK_SET && offset != REAL(lseek64)(file, 0, SEEK_CUR);
    return writing && moves && open_inside(file) ? REFUSE(EINVAL) : REAL(lseek64)(file, offset, whence);
}
