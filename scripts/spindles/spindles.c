// Serves image files that take the time that separate hard drives would, to put loop devices on.
// Usage: spindles MOUNT STORE COUNT GIB SLOWDOWN
//
// Each drive has one head, 180 MB/s, and 7,200 rpm. It serves its queue in ascending order,
// wrapping round. SLOWDOWN stretches every delay, so that two cores can keep ten drives busy. The
// bytes lie in sparse files in STORE. MOUNT/stats has a line a drive: requests, seeks, bytes read,
// bytes written, flushes, busy microseconds. Writing "DRIVE FACTOR" to it makes that drive so many
// times slower.
#define _GNU_SOURCE
#define FUSE_USE_VERSION 35
#include <errno.h>
#include <fcntl.h>
#include <fuse_lowlevel.h>
#include <math.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

enum { STATS_INO = 2, FIRST_INO = 3, MAX_DRIVES = 64 };

static const double BYTES_PER_S = 180e6, HALF_TURN_S = 4.17e-3, SHORT_SEEK_S = 1e-3,
                    LONG_SEEK_S = 8e-3;

struct job {
    fuse_req_t req;

    enum { READ, WRITE, FLUSH } kind;

    off_t at;
    size_t len;
    struct job *next;
};

struct drive {
    int fd;
    off_t head;
    double factor, free_at, busy_s;
    long requests, seeks, read_bytes, written_bytes, flushes;
    struct job *queue;
    pthread_mutex_t lock;
    pthread_cond_t wake;
};
static struct drive drives[MAX_DRIVES];
static int count;
static off_t size;
static double slowdown;

static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec + t.tv_nsec / 1e9;
}

static struct job *take_next(struct drive *d) {
    struct job **best = NULL;
    off_t nearest = 0;
    for (struct job **j = &d->queue; *j; j = &(*j)->next) {
        off_t ahead = (*j)->kind == FLUSH ? -1 : ((*j)->at - d->head + size) % size;
        if (!best || ahead <= nearest)
            best = j, nearest = ahead;
    }
    struct job *job = *best;
    *best = job->next;
    return job;
}

static double cost_s(struct drive *d, struct job *job) {
    if (job->kind == FLUSH)
        return d->flushes++, HALF_TURN_S;
    double gap = job->at - d->head;
    double seek =
        HALF_TURN_S + SHORT_SEEK_S + (LONG_SEEK_S - SHORT_SEEK_S) * sqrt(fabs(gap) / size);
    double reach = gap >= 0 && gap / BYTES_PER_S < seek ? gap / BYTES_PER_S : (d->seeks++, seek);
    d->requests++;
    d->head = job->at + job->len;
    *(job->kind == READ ? &d->read_bytes : &d->written_bytes) += job->len;
    return reach + job->len / BYTES_PER_S;
}

static void *spin(void *arg) {
    struct drive *d = arg;
    char *buffer = malloc(1 << 21);
    for (;;) {
        pthread_mutex_lock(&d->lock);
        while (!d->queue)
            pthread_cond_wait(&d->wake, &d->lock), d->free_at = now();
        struct job *job = take_next(d);
        double cost = cost_s(d, job) * d->factor;
        d->busy_s += cost;
        d->free_at += cost * slowdown;
        pthread_mutex_unlock(&d->lock);
        ssize_t got = job->kind == READ ? pread(d->fd, buffer, job->len, job->at) : 0;
        struct timespec until = {(time_t)d->free_at, (long)(fmod(d->free_at, 1) * 1e9)};
        clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &until, NULL);
        if (got < 0 || job->kind == FLUSH)
            fuse_reply_err(job->req, got < 0 ? EIO : 0);
        else if (job->kind == READ)
            fuse_reply_buf(job->req, buffer, got);
        else
            fuse_reply_write(job->req, job->len);
        free(job);
    }
    return NULL;
}

static void submit(fuse_ino_t ino, struct job wanted) {
    struct drive *d = &drives[ino - FIRST_INO];
    struct job *job = malloc(sizeof *job);
    pthread_mutex_lock(&d->lock);
    *job = wanted;
    job->next = d->queue;
    d->queue = job;
    pthread_cond_signal(&d->wake);
    pthread_mutex_unlock(&d->lock);
}

static struct stat attr(fuse_ino_t ino) {
    return (struct stat){.st_ino = ino,
                         .st_nlink = 1,
                         .st_mode = ino == 1 ? S_IFDIR | 0700 : S_IFREG | 0600,
                         .st_size = ino >= FIRST_INO ? size : 0};
}

static void on_init(void *data, struct fuse_conn_info *c) {
    (void)data;
    c->max_background = c->congestion_threshold = 4096;
}

static void on_lookup(fuse_req_t r, fuse_ino_t parent, const char *name) {
    (void)parent;
    int i = -1;
    fuse_ino_t ino = STATS_INO;
    if (sscanf(name, "drive%d", &i) == 1 && i >= 0 && i < count)
        ino = FIRST_INO + i;
    else if (strcmp(name, "stats")) {
        fuse_reply_err(r, ENOENT);
        return;
    }
    fuse_reply_entry(r,
                     &(struct fuse_entry_param){
                         .ino = ino, .attr = attr(ino), .attr_timeout = 1e6, .entry_timeout = 1e6});
}

static void on_getattr(fuse_req_t r, fuse_ino_t ino, struct fuse_file_info *f) {
    (void)f;
    struct stat s = attr(ino);
    fuse_reply_attr(r, &s, 1e6);
}

static void on_open(fuse_req_t r, fuse_ino_t ino, struct fuse_file_info *f) {
    f->direct_io = ino == STATS_INO;
    fuse_reply_open(r, f);
}

static void on_read(fuse_req_t r, fuse_ino_t ino, size_t len, off_t at, struct fuse_file_info *f) {
    (void)f;
    if (ino != STATS_INO) {
        submit(ino, (struct job){r, READ, at, len, NULL});
        return;
    }
    char text[MAX_DRIVES * 128];
    size_t n = 0;
    for (struct drive *d = drives; !at && d < drives + count; d++)
        n += sprintf(text + n, "%ld %ld %ld %ld %ld %.0f\n", d->requests, d->seeks, d->read_bytes,
                     d->written_bytes, d->flushes, d->busy_s * 1e6);
    fuse_reply_buf(r, text, n < len ? n : len);
}

static void on_write(fuse_req_t r, fuse_ino_t ino, const char *bytes, size_t len, off_t at,
                     struct fuse_file_info *f) {
    (void)f;
    if (ino == STATS_INO) {
        char line[64] = "";
        int i;
        double factor;
        memcpy(line, bytes, len < 63 ? len : 63);
        if (sscanf(line, "%d %lf", &i, &factor) != 2 || i < 0 || i >= count) {
            fuse_reply_err(r, EINVAL);
            return;
        }
        drives[i].factor = factor;
        fuse_reply_write(r, len);
    } else if (pwrite(drives[ino - FIRST_INO].fd, bytes, len, at) != (ssize_t)len)
        fuse_reply_err(r, EIO);
    else
        submit(ino, (struct job){r, WRITE, at, len, NULL});
}

static void on_fsync(fuse_req_t r, fuse_ino_t ino, int data_only, struct fuse_file_info *f) {
    (void)data_only;
    (void)f;
    if (ino == STATS_INO)
        fuse_reply_err(r, 0);
    else
        submit(ino, (struct job){r, FLUSH, 0, 0, NULL});
}

static void on_fallocate(fuse_req_t r, fuse_ino_t ino, int mode, off_t at, off_t len,
                         struct fuse_file_info *f) {
    (void)f;
    fuse_reply_err(r, ino != STATS_INO && !fallocate(drives[ino - FIRST_INO].fd, mode, at, len)
                          ? 0
                          : EOPNOTSUPP);
}

int main(int argc, char **argv) {
    if (argc != 6 || (count = atoi(argv[3])) < 1 || count > MAX_DRIVES)
        return fputs("usage: spindles MOUNT STORE COUNT GIB SLOWDOWN\n", stderr), 2;
    size = (off_t)atoi(argv[4]) << 30;
    slowdown = atof(argv[5]);
    for (struct drive *d = drives; d < drives + count; d++) {
        *d = (struct drive){.fd = open(argv[2], O_TMPFILE | O_RDWR, 0600),
                            .factor = 1,
                            .lock = PTHREAD_MUTEX_INITIALIZER,
                            .wake = PTHREAD_COND_INITIALIZER};
        pthread_t thread;
        if (d->fd < 0 || ftruncate(d->fd, size) || pthread_create(&thread, NULL, spin, d))
            return perror(argv[2]), 1;
    }
    struct fuse_lowlevel_ops ops = {.init = on_init,
                                    .lookup = on_lookup,
                                    .getattr = on_getattr,
                                    .open = on_open,
                                    .read = on_read,
                                    .write = on_write,
                                    .fsync = on_fsync,
                                    .fallocate = on_fallocate};
    struct fuse_args args = FUSE_ARGS_INIT(1, argv);
    struct fuse_session *session = fuse_session_new(&args, &ops, sizeof ops, NULL);
    return !session || fuse_session_mount(session, argv[1]) || fuse_session_loop(session);
}
