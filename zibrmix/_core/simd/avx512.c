#include "sweeps.h"

#ifdef HAVE_X86_SWEEPS
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx512f,avx512dq,fma"))), apply_to = function)
#else
#pragma GCC target("avx512f,avx512dq,fma")
#endif

#define LANES 8
#define TABLE avx512_sweeps
#define NAME "avx512"
#include "sweeps_body.h"

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
