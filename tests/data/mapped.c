/* Writes files through shared mappings, and looks at them before the kernel has written them.
 *   mapped check              checks what stat and lseek say, in the current directory
 *   mapped lock               stores before and after `chattr +a` and `+i`, in the current directory
 *   mapped hold FILE SCRIPT   fills FILE with 4 MiB of 'x', and runs SCRIPT while that is mapped */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#define CHECK(x) ((x) ? (void)0 : (fprintf(stderr, "line %d: %s (%m)\n", __LINE__, #x), exit(1)))
enum { MIB = 1 << 20, SIZE = 4 * MIB };

static int fd;

static char *map_new(const char *name) {
    fd = open(name, O_RDWR | O_CREAT, 0644);
    CHECK(fd >= 0 && ftruncate(fd, SIZE) == 0);
    char *map = mmap(NULL, SIZE, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    CHECK(map != MAP_FAILED);
    return map;
}

static struct stat status(void) {
    struct stat st;
    CHECK(fstat(fd, &st) == 0);
    return st;
}

static void holes(void) {
    char *map = map_new("holes");
    CHECK(lseek(fd, 0, SEEK_DATA) == -1 && errno == ENXIO);
    memset(map + MIB, 1, MIB);
    CHECK(lseek(fd, 0, SEEK_DATA) == MIB && lseek(fd, MIB, SEEK_HOLE) == 2 * MIB);
    /* Two holes in a row are filled, and the search must pass both. */
    memset(map, 1, MIB);
    memset(map + 2 * MIB, 1, MIB);
    CHECK(lseek(fd, 0, SEEK_HOLE) == 3 * MIB);
}

static void blocks(void) {
    char *map = map_new("blocks");
    CHECK(status().st_blocks == 0);
    for (int filled = 1; filled <= 4; filled++) {
        memset(map + (filled - 1) * MIB, 1, MIB);
        struct statx st;
        CHECK(statx(AT_FDCWD, "blocks", 0, STATX_BLOCKS | STATX_SIZE, &st) == 0);
        CHECK(st.stx_blocks == (unsigned)filled * MIB / 512 && st.stx_size == SIZE);
    }
    map = map_new("born");
    memset(map, 1, MIB);
    struct statx st;
    CHECK(statx(fd, "", AT_EMPTY_PATH, STATX_BLOCKS | STATX_BTIME, &st) == 0);
    CHECK(st.stx_blocks == MIB / 512);
}

static void times(void) {
    const struct timespec old[2] = {{1000, 0}, {1000, 0}};
    char *map = map_new("times");
    CHECK(futimens(fd, old) == 0);
    memset(map, 1, SIZE);
    CHECK(status().st_mtime > 1000);
    /* A time that is set after a store stays, and one that is set before a store does not. */
    map[0] = 2;
    CHECK(futimens(fd, old) == 0 && msync(map, SIZE, MS_SYNC) == 0 && status().st_mtime == 1000);
    map[0] = 3;
    CHECK(msync(map, SIZE, MS_SYNC) == 0 && status().st_mtime > 1000);
}

static void lock(const char *name, int flags) {
    char *map = map_new(name), found = 0;
    memset(map, 'x', SIZE);
    CHECK(ioctl(fd, FS_IOC_SETFLAGS, &flags) == 0);
    map[0] = 'y';
    CHECK(msync(map, SIZE, MS_SYNC) == -1);
    while (found != 'x')
        CHECK(usleep(1000) == 0 && pread(fd, &found, 1, 0) == 1);
}

int main(int count, char **words) {
    if (strcmp(words[1], "lock") == 0) {
        lock("log", FS_APPEND_FL);
        lock("fixed", FS_IMMUTABLE_FL);
        return 0;
    }
    if (count == 2) {
        holes();
        blocks();
        times();
        return 0;
    }
    /* The shell starts first, so that it inherits nothing of the file. */
    FILE *shell = popen("bash -eo pipefail", "w");
    memset(map_new(words[2]), 'x', SIZE);
    fprintf(shell, "%s\n", words[3]);
    return pclose(shell) != 0;
}
