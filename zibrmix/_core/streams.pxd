# SplitMix64. Each subject has its own stream, so draws do not depend on threads.

from libc.stdint cimport uint64_t


cdef inline uint64_t next_bits(uint64_t *state) noexcept nogil:
    state[0] += 0x9E3779B97F4A7C15ULL
    cdef uint64_t x = state[0]
    x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9ULL
    x = (x ^ (x >> 27)) * 0x94D049BB133111EBULL
    return x ^ (x >> 31)


cdef inline uint64_t open_stream(uint64_t seed, uint64_t key) noexcept nogil:
    cdef uint64_t state = seed ^ next_bits(&key)
    return next_bits(&state)


cdef inline double next_uniform(uint64_t *state) noexcept nogil:
    return ((next_bits(state) >> 12) + 0.5) * (1.0 / 4503599627370496.0)


cdef inline Py_ssize_t next_below(uint64_t *state, uint64_t size) noexcept nogil:
    return ((next_bits(state) >> 32) * size) >> 32
