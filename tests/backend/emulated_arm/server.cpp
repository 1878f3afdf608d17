// Runs the CPU kernels for another process, so that a build for ARM can be tested under an emulator.
// A request is a kernel's name and then its arguments. The answer is its arrays afterwards.

#include <cstdio>
#include <vector>

#include "entries.h"

template <class V> static bool receive(V* to, size_t count = 1) { return std::fread(to, sizeof(V), count, stdin) == count; }

int main() {
    pool::threads = 2;
    for (char name[64]; receive(name, sizeof name);) {
        const Entry* entry = ENTRIES;
        while (std::strcmp(entry->name, name)) ++entry;
        Argument arguments[MOST_ARGUMENTS];
        std::vector<char> arrays[MOST_ARGUMENTS];
        receive(arguments, entry->count);
        for (int k = 0; k < entry->count; ++k) {
            if (!entry->parameters[k].array) continue;
            Index size = arguments[k].whole;  // or if it is negative, which earlier argument is the same array
            arrays[k].resize(at_least(size, Index(0)));
            receive(arrays[k].data(), arrays[k].size());
            arguments[k].array = arrays[size < 0 ? ~size : k].data();
        }
        entry->call(arguments);
        for (const auto& array : arrays) std::fwrite(array.data(), 1, array.size(), stdout);
        std::fflush(stdout);
    }
}
