static inline uint32_t esjax_partition(const uint32_t *limits, uint32_t amount) {
    uint32_t partition = 0;
    while (amount >= ESJAX_LOAD(limits[partition + 1])) partition++;
    return partition;
}

static inline uint32_t esjax_state(const esjax_slot *slot) {
    uint32_t state = slot->context % ESJAX_TABLE_CONTEXTS, i;
    for (i = 0; i < ESJAX_NODES; i++)
        state = state * ESJAX_DATA_PARTITIONS + esjax_partition(esjax_data_limits, slot->queues[i]);
    return state * ESJAX_ENERGY_PARTITIONS + esjax_partition(esjax_energy_limits, slot->energy);
}

/* Each node gets its partition's lower limit. The rest goes unit by unit, in proportion to the
 * queues of the nodes that have room. */
static inline void esjax_follow(const esjax_slot *slot, uint32_t row, uint32_t (*random)(void),
                                uint32_t *action) {
    const uint32_t *queues = slot->queues;
    uint32_t room[ESJAX_NODES], units = slot->energy, i;
    for (i = 0; i < ESJAX_NODES; i++) {
        uint32_t partition = esjax_actions(row * ESJAX_NODES + i);
        action[i] = esjax_least(esjax_energy_limits(partition), ESJAX_PEAK(i));
        room[i] = esjax_least(esjax_energy_limits(partition + 1) - 1, ESJAX_PEAK(i)) - action[i];
    }
#if ESJAX_SENDERS < ESJAX_NODES /* turns go by queue, and first to those with a lower limit */
    {
        int64_t scores[ESJAX_NODES];
        uint8_t has_turn[ESJAX_NODES];
        for (i = 0; i < ESJAX_NODES; i++)
            scores[i] = action[i] ? queues[i] + (INT64_C(1) << 32) : room[i] ? (int64_t)queues[i] : -1;
        esjax_choose_senders(scores, has_turn);
        for (i = 0; i < ESJAX_NODES; i++)
            if (!has_turn[i]) action[i] = room[i] = 0;
    }
#endif
    for (i = 0; i < ESJAX_NODES; i++) units -= action[i];
    for (; units > 0; units--) {
        uint32_t total = 0, point;
        for (i = 0; i < ESJAX_NODES; i++) total += room[i] ? queues[i] : 0;
        if (total == 0) return;
        point = (uint32_t)(((uint64_t)(random() >> 8) * total) >> 24);
        for (i = 0; i + 1 < ESJAX_NODES && (!room[i] || point >= queues[i]); i++)
            point -= room[i] ? queues[i] : 0;
        room[i]--;
        action[i]++;
    }
}
