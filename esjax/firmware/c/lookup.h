static inline int esjax_choose(const esjax_slot *slot, uint32_t (*random)(void), uint32_t *action) {
    uint32_t row = esjax_state(slot);
#ifdef ESJAX_CHANCE
    /* The second table follows the first. Its chance is in units of 2^-24. */
    if (random() >> 8 < ESJAX_CHANCE) row += ESJAX_STATES;
#endif
    row = esjax_rows(row);
#ifdef ESJAX_UNSEEN
    if (row == ESJAX_UNSEEN) {
        esjax_greedy(slot, random, action);
        return 0;
    }
#endif
    esjax_follow(slot, row, random, action);
    return 1;
}
