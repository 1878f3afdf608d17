// Modules and launches. A kernel is translated when it is first launched.
#include <dlfcn.h>
#include <unistd.h>
#include <xmmintrin.h>

#include <chrono>
#include <filesystem>
#include <fstream>
#include <set>

#include "machine.h"

struct Module {
    std::string path, ptx;
    int device;
};

struct Function {
    Module* module;
    std::string name;
    void (*run)(Launch*);
    const int* parameters;  // the place and size of each, and then -1
};

static std::string translator, kernel_folder;  // a shell command, and where its results are kept

// A warp's access is the nth time that each of its threads comes to one instruction.
static std::map<std::array<unsigned, 2>, unsigned> visits;             // by thread and instruction
static std::map<std::array<unsigned, 3>, std::set<uint64_t>> sectors;  // by warp, instruction and n

static void trace(unsigned thread, unsigned instruction, uint64_t address) {
    unsigned n = visits[{thread, instruction}]++;
    sectors[{thread / 32, instruction, n}].insert(address / 32);
}

static void end_block(uint64_t* counts) {
    counts[WARP_ACCESSES] += sectors.size();
    for (auto& [access, touched] : sectors) counts[SECTORS] += touched.size();
    visits.clear();
    sectors.clear();
}

static int is_mapped(uint64_t address) {  // a module's own constants
    Dl_info place;
    return dladdr((void*)address, &place) && strstr(place.dli_fname, ".kernel.so");
}

static std::string hashed(const std::string& text) { return std::to_string(std::hash<std::string>()(text)); }

static bool load(Function* function) {
    std::string path = function->module->path, library = path + "." + hashed(function->name) + ".kernel.so";
    std::string command = translator + " '" + path + ".ptx' '" + function->name + "' '" + library + "'";
    if (!std::filesystem::exists(library) && system(command.c_str())) return false;
    void* loaded = dlopen(library.c_str(), RTLD_NOW);
    if (!loaded) {
        fprintf(stderr, "mock CUDA: %s\n", dlerror());
        return false;
    }
    function->run = (void (*)(Launch*))dlsym(loaded, "run");
    function->parameters = (const int*)dlsym(loaded, "parameters");
    return true;
}

static void execute(Function* function, Launch launch, std::vector<char> parameters) {
    constexpr unsigned FLUSH_TO_ZERO = 0x8040;  // CuPy compiles with -ftz=true
    launch.parameters = parameters.data();
    launch.counts = M.kernels[function->name].data();
    launch.trace = M.tracing ? trace : nullptr;
    ++launch.counts[RUNS];
    unsigned mode = _mm_getcsr();
    _mm_setcsr(mode | FLUSH_TO_ZERO);
    auto started = std::chrono::steady_clock::now();
    function->run(&launch);
    M.calls["nanoseconds_in_kernels"] += (std::chrono::steady_clock::now() - started).count();
    _mm_setcsr(mode);
    if (!launch.fault) return;
    fprintf(stderr, "mock CUDA: %s (%#lx) in %s\n", launch.fault, launch.fault_address, function->name.c_str());
    M.sticky = cudaErrorIllegalAddress;
}

extern "C" {
void mock_use_translator(const char* command, const char* folder) {
    translator = command;
    kernel_folder = folder;
}

CUresult cuModuleUnload(CUmodule) { return OK; }

CUresult cuModuleLoadData(CUmodule* module, const void* image) {
    NEEDS_CONTEXT;
    std::string ptx = (const char*)image;
    if (ptx.find(".version") == ptx.npos) return CUDA_ERROR_INVALID_IMAGE;
    std::string path = kernel_folder + "/" + hashed(ptx);
    if (!std::filesystem::exists(path + ".ptx")) {
        std::string partial = path + std::to_string(getpid());
        std::ofstream(partial) << ptx;
        std::filesystem::rename(partial, path + ".ptx");
    }
    return answer(module, new Module{path, ptx, current});
}

CUresult cuModuleGetFunction(CUfunction* function, CUmodule handle, const char* name) {
    NEEDS_CONTEXT;
    Module* module = (Module*)handle;
    if (module->ptx.find(std::string(".entry ") + name + "(") == std::string::npos) return CUDA_ERROR_NOT_FOUND;
    return answer(function, new Function{module, name});
}

CUresult cuFuncGetAttribute(int* value, CUfunction_attribute which, CUfunction) {
    return answer(value, which == CU_FUNC_ATTRIBUTE_MAX_THREADS_PER_BLOCK ? 1024 : 0);
}

CUresult cuLaunchKernel(CUfunction handle, unsigned gx, unsigned gy, unsigned gz, unsigned bx, unsigned by, unsigned bz,
                        unsigned shared_bytes, CUstream on, void** arguments, void**) {
    NEEDS_CONTEXT;
    Function* function = (Function*)handle;
    Stream* stream = stream_of(on);
    if (function->module->device != current || stream->device != current) return CUDA_ERROR_INVALID_HANDLE;
    uint64_t threads = uint64_t(bx) * by * bz;
    bool grid_fits = gx && gy && gz && gx < 1u << 31 && gy < 1u << 16 && gz < 1u << 16;
    if (!grid_fits || !threads || threads > 1024) return CUDA_ERROR_INVALID_VALUE;
    if (!function->run && !load(function)) return CUDA_ERROR_INVALID_PTX;

    std::vector<char> parameters;  // by value, so a graph freezes them
    for (const int* layout = function->parameters; layout[0] >= 0; layout += 2) {
        parameters.resize(layout[0] + layout[1]);
        memcpy(&parameters[layout[0]], *arguments++, layout[1]);
    }
    Launch launch{{gx, gy, gz}, {bx, by, bz}, shared_bytes, 1u << current, nullptr, M.arena, M.grains, is_mapped};
    launch.end_block = end_block;
    ++M.calls[stream->capture ? "captured_launches" : "launches"];
    return Status{M.submit(stream, {[=] { execute(function, launch, parameters); }})};
}
}
