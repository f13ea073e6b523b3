/* Counts the MPI calls of a process, through the standard's profiling interface. See messages.py. */

#define _GNU_SOURCE
#include <dlfcn.h>
#include <string.h>

enum { MESSAGES, COLLECTIVES, WIDE, KINDS };

double counts[2][KINDS]; /* Calls from Python, and from compiled libraries. */

/* Looking a caller up takes far longer than a message, so the answers are kept. */
static int is_compiled(void *caller) {
    static void *callers[4093];
    static int answers[4093];
    unsigned long slot = (unsigned long)caller % 4093;
    Dl_info library;
    if (callers[slot] != caller) {
        callers[slot] = caller;
        answers[slot] = !(dladdr(caller, &library) && strstr(library.dli_fname, "mpi4py"));
    }
    return answers[slot];
}

/* On 64-bit Linux each of MPI's arguments takes one word, so one signature passes them all on. */
#define WORDS long a, long b, long c, long d, long e, long f, long g, long h, long i, long j
#define WRAP(name, kind, count)                                          \
    int PMPI_##name(WORDS) __attribute__((weak));                        \
    int MPI_##name(WORDS) {                                              \
        counts[is_compiled(__builtin_return_address(0))][kind] += count; \
        return PMPI_##name(a, b, c, d, e, f, g, h, i, j);                \
    }
/* With its form for large counts. */
#define BOTH(name, kind) WRAP(name, kind, 1) WRAP(name##_c, kind, 1)

BOTH(Send, MESSAGES) BOTH(Isend, MESSAGES) BOTH(Issend, MESSAGES)
BOTH(Recv, MESSAGES) BOTH(Irecv, MESSAGES) BOTH(Mrecv, MESSAGES)
WRAP(Start, MESSAGES, 1) WRAP(Startall, MESSAGES, (int)a)

BOTH(Allreduce, COLLECTIVES) BOTH(Iallreduce, COLLECTIVES) BOTH(Reduce, COLLECTIVES)
BOTH(Bcast, COLLECTIVES) BOTH(Scan, COLLECTIVES) BOTH(Exscan, COLLECTIVES)
WRAP(Barrier, COLLECTIVES, 1) WRAP(Ibarrier, COLLECTIVES, 1) WRAP(Comm_dup, COLLECTIVES, 1)

/* These carry something for each rank. */
BOTH(Allgather, WIDE) BOTH(Allgatherv, WIDE) BOTH(Alltoall, WIDE) BOTH(Alltoallv, WIDE)
BOTH(Gather, WIDE) BOTH(Gatherv, WIDE) BOTH(Scatter, WIDE) BOTH(Scatterv, WIDE)
BOTH(Reduce_scatter, WIDE) BOTH(Reduce_scatter_block, WIDE)
/* DOLFINx's exchange with all of a rank's neighbours, which is taken as one message each way. */
WRAP(Ineighbor_alltoallv, MESSAGES, 2) WRAP(Neighbor_alltoallv, MESSAGES, 2)
