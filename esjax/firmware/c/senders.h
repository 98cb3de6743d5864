/* Gives a turn to the ESJAX_SENDERS nodes of the highest scores. Ties go to the lower number. */
static inline void esjax_choose_senders(const int64_t *scores, uint8_t *has_turn) {
    uint32_t turn, i;
    for (i = 0; i < ESJAX_NODES; i++) has_turn[i] = 0;
    for (turn = 0; turn < ESJAX_SENDERS; turn++) {
        uint32_t best = 0;
        for (i = 1; i < ESJAX_NODES; i++)
            if (has_turn[best] || (!has_turn[i] && scores[i] > scores[best])) best = i;
        has_turn[best] = 1;
    }
}
