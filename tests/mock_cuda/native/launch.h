// What the machine and a translated kernel share.
#pragma once
#include <stddef.h>
#include <stdint.h>

#define ARENA_BYTES (1ull << 40)  // all devices' memory lies in one range of addresses
#define GRAIN 256                 // cudaMalloc's alignment

// A kernel adds up the first three itself. counts.py lists them all, in this order.
enum { INSTRUCTIONS, LOADS, STORES, THREADS, RUNS, WARP_ACCESSES, SECTORS, COUNTERS };

typedef struct { uint16_t live_bytes, device_bit; } Grain;

typedef struct {
    unsigned grid[3], block[3], shared_bytes;
    unsigned reachable;  // a bit for each device whose memory may be touched
    char *parameters, *arena;
    Grain* grains;
    int (*is_mapped)(uint64_t address);  // for what lies outside the arena
    void (*trace)(unsigned thread, unsigned instruction, uint64_t address);  // null unless sectors are counted
    void (*end_block)(uint64_t* counts);
    uint64_t* counts;
    const char* fault;
    uint64_t fault_address;
} Launch;
