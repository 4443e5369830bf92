# cython: language_level=3, wraparound=False, show_performance_hints=False
"""Arrays in, arrays out: shape checks around the loops in the headers, which run without the GIL."""

from libc.stdint cimport uint32_t

import numpy as np


cdef extern from "dispatch.h" nogil:
    enum:
        C_LANES "LANES"
        C_MILLS_TERMS "MILLS_TERMS"
        C_PROBIT_TERMS "PROBIT_TERMS"
        C_ROUGH_EXP_TERMS "ROUGH_EXP_TERMS"
        C_ROUGH_LOG_TERMS "ROUGH_LOG_TERMS"
        C_ROUGH_PROBIT_TERMS "ROUGH_PROBIT_TERMS"
    const double C_MILLS_PIVOT "MILLS_PIVOT"
    const double C_PROBIT_PIVOT "PROBIT_PIVOT"
    double mills_series[]
    double probit_series[]
    double rough_exp_series[]
    float rough_log_series[]
    float rough_probit_series[]
    int active_path
    int widest_path()


LANES = C_LANES
MILLS_TERMS, MILLS_PIVOT = C_MILLS_TERMS, C_MILLS_PIVOT
PROBIT_TERMS, PROBIT_PIVOT = C_PROBIT_TERMS, C_PROBIT_PIVOT
ROUGH_TERMS = C_ROUGH_EXP_TERMS, C_ROUGH_LOG_TERMS, C_ROUGH_PROBIT_TERMS

cdef tuple PATHS = ("baseline", "avx2", "avx512")


cdef int require(bint shapes_agree) except -1:
    if not shapes_agree:
        raise ValueError("the shapes of the kernel's arrays do not agree")
    return 0


def available_paths():
    return PATHS[:widest_path() + 1]


def current_path():
    return PATHS[active_path]


def select_path(str name):
    global active_path
    active_path = available_paths().index(name)


def set_series(const double[::1] mills, const double[::1] probit):
    cdef Py_ssize_t j
    require(mills.shape[0] == C_MILLS_TERMS and probit.shape[0] == C_PROBIT_TERMS)
    for j in range(C_MILLS_TERMS):
        mills_series[j] = mills[j]
    for j in range(C_PROBIT_TERMS):
        probit_series[j] = probit[j]


def set_rough_series(const double[::1] exp, const double[::1] log, const double[::1] probit):
    cdef Py_ssize_t j
    require((exp.shape[0], log.shape[0], probit.shape[0]) == ROUGH_TERMS)
    for j in range(C_ROUGH_EXP_TERMS):
        rough_exp_series[j] = exp[j]
    for j in range(C_ROUGH_LOG_TERMS):
        rough_log_series[j] = <float>log[j]
    for j in range(C_ROUGH_PROBIT_TERMS):
        rough_probit_series[j] = <float>probit[j]


include "sobol.pxi"
include "line.pxi"
include "shares.pxi"
include "convolution.pxi"
include "curve.pxi"
include "exponential_sum.pxi"
include "sampling.pxi"
include "gradient.pxi"
include "forest.pxi"
include "tree.pxi"
