/* A clock that runs as if each rank had a core to itself, and messages cost nothing.
 *
 * It is preloaded, and stands between a program and MPI's profiling interface. A rank's clock runs
 * with its processor time, stands still inside MPI, and at each collective call jumps to the latest
 * clock of the communicator. A wait for a single message does not move it, so this flatters a
 * solver that depends on long chains of those, as MUMPS does. */
#include <mpi.h>
#include <time.h>

static double offset, stopped_at;
static int inside;

static double busy_seconds(void)
{
    struct timespec now;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
    return (double)now.tv_sec + now.tv_nsec / 1e9;
}

double path_seconds(void) { return inside ? stopped_at : busy_seconds() + offset; }

static void stop_clock(MPI_Comm among)
{
    stopped_at = path_seconds();
    if (inside++ == 0 && among != MPI_COMM_NULL)
        PMPI_Allreduce(MPI_IN_PLACE, &stopped_at, 1, MPI_DOUBLE, MPI_MAX, among);
}

static void start_clock(void)
{
    if (--inside == 0) offset = stopped_at - busy_seconds();
}

#define WRAP(name, among, parameters, ...) \
    int MPI_##name parameters \
    { \
        stop_clock(among); \
        const int code = PMPI_##name(__VA_ARGS__); \
        start_clock(); \
        return code; \
    }

typedef const void *In;
typedef void *Out;
typedef MPI_Datatype Type;
typedef MPI_Comm Comm;
#define NOBODY MPI_COMM_NULL

WRAP(Barrier, c, (Comm c), c)
WRAP(Comm_dup, c, (Comm c, Comm *d), c, d)
WRAP(Comm_split, c, (Comm c, int i, int k, Comm *d), c, i, k, d)
WRAP(Comm_split_type, c, (Comm c, int i, int k, MPI_Info f, Comm *d), c, i, k, f, d)
WRAP(Comm_create, c, (Comm c, MPI_Group g, Comm *d), c, g, d)
WRAP(Wait, NOBODY, (MPI_Request *r, MPI_Status *s), r, s)
WRAP(Waitall, NOBODY, (int n, MPI_Request *r, MPI_Status *s), n, r, s)
WRAP(Waitany, NOBODY, (int n, MPI_Request *r, int *i, MPI_Status *s), n, r, i, s)
WRAP(Waitsome, NOBODY, (int n, MPI_Request *r, int *m, int *i, MPI_Status *s), n, r, m, i, s)
WRAP(Test, NOBODY, (MPI_Request *r, int *f, MPI_Status *s), r, f, s)
WRAP(Testall, NOBODY, (int n, MPI_Request *r, int *f, MPI_Status *s), n, r, f, s)
WRAP(Testany, NOBODY, (int n, MPI_Request *r, int *i, int *f, MPI_Status *s), n, r, i, f, s)
WRAP(Probe, NOBODY, (int p, int t, Comm c, MPI_Status *s), p, t, c, s)
WRAP(Iprobe, NOBODY, (int p, int t, Comm c, int *f, MPI_Status *s), p, t, c, f, s)
WRAP(Mprobe, NOBODY, (int p, int t, Comm c, MPI_Message *m, MPI_Status *s), p, t, c, m, s)

/* The calls with counts N and displacements D, which MPI 4 has a second time with wider ones. */
#define REDUCTION(name, N) WRAP(name, c, (In a, Out b, N n, Type t, MPI_Op o, Comm c), a, b, n, t, o, c)
#define TO_ALL(name, N) \
    WRAP(name, c, (In a, N n, Type t, Out b, N m, Type u, Comm c), a, n, t, b, m, u, c)
#define ROOTED(name, N) \
    WRAP(name, c, (In a, N n, Type t, Out b, N m, Type u, int r, Comm c), a, n, t, b, m, u, r, c)
#define COUNTED(_, N, D) \
    REDUCTION(Allreduce##_, N) REDUCTION(Scan##_, N) REDUCTION(Exscan##_, N) \
    REDUCTION(Reduce_scatter_block##_, N) REDUCTION(Reduce_scatter##_, const N *) \
    TO_ALL(Allgather##_, N) TO_ALL(Alltoall##_, N) ROOTED(Gather##_, N) ROOTED(Scatter##_, N) \
    WRAP(Bcast##_, c, (Out b, N n, Type t, int r, Comm c), b, n, t, r, c) \
    WRAP(Reduce##_, c, (In a, Out b, N n, Type t, MPI_Op o, int r, Comm c), a, b, n, t, o, r, c) \
    WRAP(Allgatherv##_, c, (In a, N n, Type t, Out b, const N *m, const D *e, Type u, Comm c), \
         a, n, t, b, m, e, u, c) \
    WRAP(Gatherv##_, c, (In a, N n, Type t, Out b, const N *m, const D *e, Type u, int r, Comm c), \
         a, n, t, b, m, e, u, r, c) \
    WRAP(Scatterv##_, c, (In a, const N *n, const D *d, Type t, Out b, N m, Type u, int r, Comm c), \
         a, n, d, t, b, m, u, r, c) \
    WRAP(Alltoallv##_, c, \
         (In a, const N *n, const D *d, Type t, Out b, const N *m, const D *e, Type u, Comm c), \
         a, n, d, t, b, m, e, u, c) \
    WRAP(Send##_, NOBODY, (In a, N n, Type t, int p, int g, Comm c), a, n, t, p, g, c) \
    WRAP(Recv##_, NOBODY, (Out b, N n, Type t, int p, int g, Comm c, MPI_Status *s), b, n, t, p, g, c, s) \
    WRAP(Mrecv##_, NOBODY, (Out b, N n, Type t, MPI_Message *m, MPI_Status *s), b, n, t, m, s)

COUNTED(, int, int)
#if MPI_VERSION >= 4
COUNTED(_c, MPI_Count, MPI_Aint)
#endif
