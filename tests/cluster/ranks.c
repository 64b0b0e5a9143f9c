/* Adds up the ranks' numbers through MPI, and prints where each rank runs. */
#define _GNU_SOURCE
#include <mpi.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>

static const char *variable(const char *name) { return getenv(name) ? getenv(name) : "-"; }

int main(int count, char **words) {
    int rank, total;
    cpu_set_t cores;
    MPI_Init(&count, &words);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_Allreduce(&rank, &total, 1, MPI_INT, MPI_SUM, MPI_COMM_WORLD);
    sched_getaffinity(0, sizeof cores, &cores);

    printf("%d %d %s %s ", rank, total, variable("SLURMD_NODENAME"), variable("CUDA_VISIBLE_DEVICES"));
    for (int core = 0; core < CPU_SETSIZE; core++)
        if (CPU_ISSET(core, &cores)) printf("%d,", core);
    printf("\n");
    return MPI_Finalize();
}
