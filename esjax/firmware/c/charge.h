/* The charge of a capacitor that is empty at `empty_mv` and full at `full_mv`, rounded down. */
static inline uint32_t esjax_capacitor_charge(uint16_t millivolts, uint16_t empty_mv,
                                              uint16_t full_mv) {
    uint32_t low = (uint32_t)empty_mv * empty_mv, high = (uint32_t)full_mv * full_mv;
    if (millivolts <= empty_mv) return 0;
    if (millivolts >= full_mv) return ESJAX_ENERGY_BUFFER;
    return (uint32_t)((uint64_t)ESJAX_ENERGY_BUFFER * ((uint32_t)millivolts * millivolts - low) /
                      (high - low));
}

/* The charge of a cell, rounded down. `curve` holds its rising open-circuit millivolts at two or
 * more `points`, which are evenly spaced in energy from empty to full. */
static inline uint32_t esjax_cell_charge(uint16_t millivolts, const uint16_t *curve,
                                         uint8_t points) {
    uint32_t below = 0, span;
    if (points < 2 || millivolts <= curve[0]) return 0;
    if (millivolts >= curve[points - 1]) return ESJAX_ENERGY_BUFFER;
    while (millivolts >= curve[below + 1]) below++;
    span = (uint32_t)curve[below + 1] - curve[below];
    return (uint32_t)((uint64_t)ESJAX_ENERGY_BUFFER * (below * span + millivolts - curve[below]) /
                      (span * (points - 1u)));
}

#ifdef ESJAX_FULL_MV
static inline uint32_t esjax_charge(uint16_t millivolts) {
    return esjax_capacitor_charge(millivolts, ESJAX_EMPTY_MV, ESJAX_FULL_MV);
}
#endif
