/* A vector of LANES doubles, on GCC's and Clang's vector extensions.
 * LANES == 1 is plain C, for other compilers. */
#pragma once

#if LANES > 1
typedef double vec __attribute__((vector_size(8 * LANES)));
typedef uint64_t bits __attribute__((vector_size(8 * LANES)));
#define INLINE static inline __attribute__((always_inline))
#define NOINLINE __attribute__((noinline))
INLINE bits less(vec a, vec b) { return (bits)(a < b); }
#else
typedef double vec;
typedef uint64_t bits;
#define INLINE static inline
#define NOINLINE
INLINE bits less(vec a, vec b) { return 0 - (bits)(a < b); }
#endif

INLINE vec load(const double *from) { vec v; memcpy(&v, from, sizeof v); return v; }
INLINE void store(double *to, vec v) { memcpy(to, &v, sizeof v); }
INLINE bits as_bits(vec v) { bits b; memcpy(&b, &v, sizeof b); return b; }
INLINE vec as_vec(bits b) { vec v; memcpy(&v, &b, sizeof v); return v; }
INLINE vec splat(double x) { vec zero = {0}; return x - zero; }

INLINE vec choose(bits mask, vec yes, vec no) {
    return as_vec((mask & as_bits(yes)) | (~mask & as_bits(no)));
}

INLINE double sum_lanes(vec v) {
#if LANES >= 4
    typedef double pair __attribute__((vector_size(16)));
    union { vec whole; pair pairs[LANES / 2]; } split = {v};
    pair sum = split.pairs[0] + split.pairs[1];
#if LANES == 8
    sum += split.pairs[2] + split.pairs[3];
#endif
    return sum[0] + sum[1];
#elif LANES == 2
    return v[0] + v[1];
#else
    return v;
#endif
}

INLINE int any(bits mask) {
#if LANES == 4 && defined(HAVE_X86_SWEEPS)
    return __builtin_ia32_movmskpd256(as_vec(mask));
#else
    return sum_lanes(choose(mask, splat(1), splat(0))) > 0;
#endif
}

/* A mask of the first `count` lanes. */
INLINE bits first_lanes(ptrdiff_t count) {
    static const double position[8] = {0, 1, 2, 3, 4, 5, 6, 7};
    return less(load(position), splat((double)count));
}

/* c[0] + c[1] x + ...; even and odd terms run apart to halve the latency. */
INLINE vec polynomial(vec x, const double *c, int n) {
    vec square = x * x, high = splat(c[n - 1]), low = splat(c[n - 2]);
#pragma GCC unroll 8
    for (int i = n - 3; i >= 0; i -= 2) {
        high = high * square + c[i];
        if (i > 0) low = low * square + c[i - 1];
    }
    return n % 2 ? high + x * low : low + x * high;
}
#define POLYNOMIAL(x, c) polynomial(x, c, sizeof c / sizeof *c)
