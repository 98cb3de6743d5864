/* The inputs of one decision, each within its range. */
typedef struct {
    uint32_t queues[ESJAX_NODES], energy, context, harvest;
    const uint8_t *modes, *channels;
} esjax_slot;

static inline uint32_t esjax_least(uint32_t first, uint32_t second) {
    return first < second ? first : second;
}

static inline void esjax_read(esjax_slot *slot, const uint32_t *queues, uint32_t energy) {
    uint32_t i;
    for (i = 0; i < ESJAX_NODES; i++) slot->queues[i] = esjax_least(queues[i], ESJAX_BUFFER(i));
    slot->energy = esjax_least(energy, ESJAX_ENERGY_BUFFER);
    slot->context = slot->harvest = 0;
    slot->modes = slot->channels = 0;
}

/* A node's entry in the modes or the channels, of which it has `count`. */
static inline uint32_t esjax_entry(const uint8_t *row, uint32_t node, uint32_t count) {
    return row ? esjax_least(row[node], count - 1) : 0;
}
