# Compiles kernels/*.cu for the CPU, once per instruction set. Without a usable compiler the package
# still installs, runs on plain arrays and says so.
cmake_minimum_required(VERSION 3.26)
project(tribox_gpu LANGUAGES NONE)

install(DIRECTORY kernels DESTINATION tribox_gpu)

include(CheckLanguage)
check_language(CXX)
if(CMAKE_CXX_COMPILER)
  enable_language(CXX)
endif()
find_package(Python COMPONENTS Interpreter Development.SABIModule)
if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR WIN32 OR NOT Python_Development.SABIModule_FOUND)
  message(WARNING "GCC or Clang, POSIX threads and the Python headers were not found: the CPU kernels are left out.")
  return()
endif()
find_package(Threads REQUIRED)

# Every TB_KERNEL is exported. The digest lets the package notice a binary older than its sources.
file(GLOB families CONFIGURE_DEPENDS kernels/*.cu)
file(GLOB headers CONFIGURE_DEPENDS kernels/*.cuh)
file(GLOB cpu_headers CONFIGURE_DEPENDS kernels/cpu/*.h)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${families} ${headers} ${cpu_headers})
foreach(source IN LISTS families headers cpu_headers)
  file(SHA256 ${source} digest)
  string(APPEND digests ${digest})
endforeach()
foreach(family IN LISTS families)
  string(APPEND includes "#include \"${family}\"\n")
  file(STRINGS ${family} lines REGEX "^TB_KERNEL ")
  foreach(line IN LISTS lines)
    string(REGEX REPLACE "^TB_KERNEL ([a-z0-9_]+).*" " X(\\1)" entry "${line}")
    string(APPEND entries "${entry}")
  endforeach()
endforeach()
file(CONFIGURE OUTPUT families.h CONTENT "${includes}#define TB_KERNELS(X)${entries}\n#define TB_DIGEST \"${digests}\"\n")

set(targets baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  list(APPEND targets avx2 avx512)
  set(baseline_flags -O1)  # only CPUs from before 2013 run it, so it is not worth the wait
  set(avx2_flags -mavx2 -mfma -mprfchw)
  set(avx512_flags ${avx2_flags} -mavx512f -mavx512vl -mavx512bw -mavx512dq -mprefer-vector-width=512)
endif()
foreach(target IN LISTS targets)
  python_add_library(${target} MODULE USE_SABI 3.11 WITH_SOABI kernels/cpu/module.cpp)
  target_compile_features(${target} PRIVATE cxx_std_17)
  target_compile_definitions(${target} PRIVATE TB_MODULE=${target})
  target_include_directories(${target} PRIVATE ${CMAKE_CURRENT_BINARY_DIR})
  target_compile_options(${target} PRIVATE -O3 -fno-math-errno -fno-trapping-math -ffp-contract=fast
                         -fvisibility=hidden -fno-exceptions -fno-rtti ${${target}_flags})
  if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
    # These save a sixth of the compile time, and cost no speed.
    target_compile_options(${target} PRIVATE --param=ggc-min-heapsize=1000000 --param=vect-epilogues-nomask=0
                           -fno-split-loops -fno-tree-partial-pre -fno-ipa-cp-clone -fno-asynchronous-unwind-tables)
    if(target MATCHES "avx")
      target_compile_options(${target} PRIVATE -fno-schedule-insns2)
    endif()
    if(NOT "-O1" IN_LIST ${target}_flags)
      # Interleaves independent chains, as Clang does by itself.
      target_compile_options(${target} PRIVATE -fschedule-insns -fsched-pressure)
    endif()
  endif()
  target_link_libraries(${target} PRIVATE Threads::Threads)
  # A package of its own, so that it is also found when Python starts inside a checkout.
  install(TARGETS ${target} DESTINATION _tribox_cpu)
endforeach()
