# Checked pointers into arrays. A memoryview would cost more than a small kernel's work.

cimport numpy as cnp


cdef inline int load_numpy() except -1:
    """Each module calls this before it uses the functions below."""
    return cnp.import_array()


cdef inline void *checked_start(cnp.ndarray array, Py_ssize_t size, int kind) except NULL:
    """The caller keeps `array` alive for as long as it uses the pointer."""
    if (
        array is None
        or not cnp.PyArray_ISCARRAY_RO(array)
        or not cnp.PyArray_EquivTypenums(cnp.PyArray_TYPE(array), kind)
        or cnp.PyArray_SIZE(array) != size
    ):
        raise ValueError("The arrays do not match the kernel.")
    return cnp.PyArray_DATA(array)


cdef inline double *doubles(array, Py_ssize_t size) except NULL:
    return <double *>checked_start(array, size, cnp.NPY_DOUBLE)


cdef inline Py_ssize_t *integers(array, Py_ssize_t size) except NULL:
    return <Py_ssize_t *>checked_start(array, size, cnp.NPY_INTP)


cdef inline object contiguous(array):
    """Return the array itself, or a copy that `doubles` accepts."""
    return cnp.PyArray_FROM_OTF(array, cnp.NPY_DOUBLE, cnp.NPY_ARRAY_IN_ARRAY)


cdef inline object zeros(double **start, Py_ssize_t n, Py_ssize_t m=-1, Py_ssize_t k=-1):
    """Return an array with one, two or three axes, and point `start` at it."""
    cdef cnp.npy_intp shape[3]
    shape[0], shape[1], shape[2] = n, m, k
    array = cnp.PyArray_ZEROS(1 + (m >= 0) + (k >= 0), shape, cnp.NPY_DOUBLE, False)
    start[0] = <double *>cnp.PyArray_DATA(array)
    return array
