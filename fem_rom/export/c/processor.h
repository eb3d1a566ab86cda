/* A binary must run on any x86-64 processor, so it asks whether this one has AVX, whose vectors are twice as long.
 * The results are the same either way, to the last bit. Whoever compiles the source chooses the processor instead. */
#ifndef FEM_ROM_PROCESSOR_H
#define FEM_ROM_PROCESSOR_H

#if defined(FEM_ROM_SEPARATE_TABLES) && defined(__x86_64__) && defined(__GNUC__)
#include <cpuid.h>

#define CHOOSES_AVX
#define INLINED __attribute__((always_inline))

/* The processor must have the instructions, and the operating system must save their registers. */
static int asks_for_avx(void) {
    unsigned a, b, c, d;
    if (!__get_cpuid(1, &a, &b, &c, &d) || !(c & bit_AVX) || !(c & bit_OSXSAVE)) return 0;
    __asm__ volatile("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
    return (a & 6) == 6;
}

static inline int has_avx(void) {
    static int known = -1; /* asking takes long in a virtual machine */
    if (__atomic_load_n(&known, __ATOMIC_RELAXED) < 0) __atomic_store_n(&known, asks_for_avx(), __ATOMIC_RELAXED);
    return __atomic_load_n(&known, __ATOMIC_RELAXED);
}
#else
#define INLINED
#endif

#endif
