/* The loops for any processor, and the choice among the instruction sets. */
#include "sweeps.h"

#ifndef LANES
#ifdef __GNUC__
#define LANES 2
#else
#define LANES 1
#endif
#endif
#define TABLE portable_sweeps
#define NAME "portable"
#include "sweeps_body.h"

const Sweeps *supported_sweeps(int index) {
#ifdef HAVE_X86_SWEEPS
    extern const Sweeps avx2_sweeps, avx512_sweeps;
    if (index == 1 && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        return &avx2_sweeps;
    if (index == 2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq"))
        return &avx512_sweeps;
#endif
    return index == 0 ? &portable_sweeps : NULL;
}
