# A checked pointer into an array. A memoryview would cost more than a small kernel's work.

from cpython.buffer cimport (
    PyBUF_C_CONTIGUOUS, PyBUF_FORMAT, PyBuffer_Release, PyObject_GetBuffer,
)


cdef inline void *checked_start(array, Py_ssize_t size, bint is_real) except NULL:
    """The caller keeps `array` alive for as long as it uses the pointer."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT)
    cdef void *start = view.buf
    cdef bint has_type = view.format[0] == b"d" if is_real else view.format[0] in b"ilq"
    cdef Py_ssize_t width = sizeof(double) if is_real else sizeof(Py_ssize_t)
    cdef bint matches = has_type and view.itemsize == width and view.len == size * width
    PyBuffer_Release(&view)
    if not matches:
        raise ValueError("The arrays do not match the kernel.")
    return start


cdef inline double *doubles(array, Py_ssize_t size) except NULL:
    return <double *>checked_start(array, size, True)


cdef inline Py_ssize_t *integers(array, Py_ssize_t size) except NULL:
    return <Py_ssize_t *>checked_start(array, size, False)
