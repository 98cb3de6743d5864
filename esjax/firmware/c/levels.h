/* A level is an amount of energy that buys more than any smaller one. Level 0 is nothing, and a
 * short row repeats its last. Its mean bits have ESJAX_FRACTION binary places. */
static inline uint32_t esjax_row(const esjax_slot *slot, uint32_t node) {
    return esjax_curve(slot, node) * ESJAX_LEVELS;
}

/* The first level that empties the queue, or else the last. */
static inline uint32_t esjax_reach(uint32_t row, uint32_t queue) {
    uint32_t level = 0;
    while (level + 1 < ESJAX_LEVELS && esjax_levels(row + level + 1) > esjax_levels(row + level) &&
           (uint32_t)esjax_bits(row + level) >> ESJAX_FRACTION < queue)
        level++;
    return level;
}
