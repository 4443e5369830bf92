/* DISPATCH compiles a kernel once per instruction set, behind run_<kernel>. The choice is made at run time. */
#pragma once
#include "elementary.h"

#if defined(__x86_64__) && defined(__GNUC__) && !defined(LNSUM_PORTABLE)

#define AVX2 __attribute__((target("avx2,fma")))
#if defined(__clang__)
#define AVX512 __attribute__((target("avx512f,avx512dq,avx512vl,avx512bw,fma"), min_vector_width(512)))
#else
#define AVX512 __attribute__((target("avx512f,avx512dq,avx512vl,avx512bw,fma,prefer-vector-width=512")))
#endif

static int widest_path(void)
{
    __builtin_cpu_init();
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return PATH_BASELINE;
    return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq")
        && __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw") ? PATH_AVX512 : PATH_AVX2;
}

#define DISPATCH(kernel, Job) \
    AVX2 static void kernel##_avx2(const Job *job) { kernel(job); } \
    AVX512 static void kernel##_avx512(const Job *job) { kernel(job); } \
    static void run_##kernel(const Job *job) \
    { \
        if (active_path == PATH_AVX512) kernel##_avx512(job); \
        else if (active_path == PATH_AVX2) kernel##_avx2(job); \
        else kernel(job); \
    }

#else

static int widest_path(void) { return PATH_BASELINE; }
#define DISPATCH(kernel, Job) static void run_##kernel(const Job *job) { kernel(job); }

#endif
