// What the processor and the operating system can run. Asked of the plain build.
#include "vectors.h"

#if defined(__x86_64__)
#include <cpuid.h>
#elif defined(__linux__)
#include <sys/auxv.h>
#endif

enum { AVX2 = 1, VNNI = 2, BF16 = 4, NEON = 8 };

EXPORT int64_t processor_features() {
#if defined(__x86_64__)
    auto all = [](unsigned word, unsigned wanted) { return (word & wanted) == wanted; };
    unsigned a, b, c, d, saved;
    __cpuid(1, a, b, c, d);
    // All of x86-64-v3 that this leaf reports: FMA, MOVBE, POPCNT, OSXSAVE, AVX and F16C.
    if (!all(c, 1 << 12 | 1 << 22 | 1 << 23 | 1 << 27 | 1 << 28 | 1 << 29)) return 0;
    __asm__("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
    if (!all(saved, 0x6) || !__get_cpuid_count(7, 0, &a, &b, &c, &d) || !all(b, 1 << 3 | 1 << 5 | 1 << 8)) return 0;
    // AVX-512 F, DQ, CD, BW and VL, and then VNNI.
    if (!all(saved, 0xE0) || !all(b, 1 << 16 | 1 << 17 | 1 << 28 | 1 << 30 | 1u << 31) || !all(c, 1 << 11)) return AVX2;
    __cpuid_count(7, 1, a, b, c, d);
    return AVX2 | VNNI | (all(a, 1 << 5) ? BF16 : 0);
#elif defined(__aarch64__) && defined(__linux__)
    return getauxval(AT_HWCAP) & 1 << 20 ? NEON : 0;  // HWCAP_ASIMDDP, the dot product.
#elif defined(__aarch64__) && defined(__APPLE__)
    return NEON;
#else
    return 0;
#endif
}
