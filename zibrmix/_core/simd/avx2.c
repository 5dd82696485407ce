#include "sweeps.h"

#ifdef HAVE_X86_SWEEPS
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx2,fma")
#endif

#define LANES 4
#define TABLE avx2_sweeps
#define NAME "avx2"
#include "sweeps_body.h"

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
