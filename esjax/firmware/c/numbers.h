/* A "log" is a logarithm to base 2, in steps of 1 / ESJAX_ONE. Products stop at ESJAX_HUGE. */
#define ESJAX_ONE INT32_C(65536)
#define ESJAX_HUGE (UINT64_C(1) << 60)

static inline int32_t esjax_bit_length(uint64_t x) {
    uint32_t word = (uint32_t)(x >> 32 ? x >> 32 : x);
    int32_t length = x >> 32 ? 32 : 0, step;
    for (step = 16; step > 0; step /= 2) {
        if (word >> step) {
            word >>= step;
            length += step;
        }
    }
    return length + (int32_t)word;
}

static inline int64_t esjax_clip(int64_t x, int64_t low, int64_t high) {
    return x < low ? low : x > high ? high : x;
}

/* x / 2^bits. C leaves the shift of a negative number to the compiler, and dividing is slow. */
static inline int64_t esjax_down(int64_t x, int32_t bits) {
    return x < 0 ? -(-x >> bits) : x >> bits;
}

/* x * count, for a count below 2^31. */
static inline uint64_t esjax_times(uint64_t x, uint32_t count) {
    if (x >> 32 && ((x >> 32) * count) >> 28) return ESJAX_HUGE;
    x *= count;
    return x < ESJAX_HUGE ? x : ESJAX_HUGE;
}

/* x * 2^log. */
static inline uint64_t esjax_scaled(uint64_t x, int32_t log) {
    uint32_t part = (uint32_t)log & 65535u, low = esjax_powers(part >> 11);
    int32_t shift = (log - (int32_t)part) / ESJAX_ONE - 30;
    if (x >> 32) {
        int32_t excess = esjax_bit_length(x >> 32);
        x >>= excess;
        shift += excess;
    }
    x *= low + ((esjax_powers((part >> 11) + 1) - low) >> 11) * (part & 2047u);
    if (x == 0 || shift <= -64) return 0;
    if (shift > 0) return shift >= 60 || x >> (60 - shift) ? ESJAX_HUGE : x << shift;
    x >>= -shift;
    return x < ESJAX_HUGE ? x : ESJAX_HUGE;
}
