# add_subdirectory(c)
# target_link_libraries(app PRIVATE cbp::cbp)
#
# It builds what the Makefile does, with GCC or Clang. Keep the two alike.
cmake_minimum_required(VERSION 3.16)
if(CMAKE_CURRENT_SOURCE_DIR STREQUAL CMAKE_CURRENT_BINARY_DIR)
  message(FATAL_ERROR "Building here would replace the Makefile. Use another folder: cmake -S . -B build")
endif()
project(cbp LANGUAGES C)

option(CBP_THREADS "Let a model run on several threads, through pthreads" ON)
option(CBP_DISPATCH "Build the kernels for several instruction sets, and ask the CPU when a model opens" ON)

file(GLOB sources CONFIGURE_DEPENDS reading/*.c unpacking/*.c planning/*.c planning/*/*.c kernels/*.c kernels/*/*.c)
file(GLOB floats CONFIGURE_DEPENDS kernels/float/*.c)
set(bytes multiply depthwise per_token permutes signs winograd)
list(TRANSFORM bytes REPLACE "(.+)" "${CMAKE_CURRENT_SOURCE_DIR}/kernels/int8/\\1.c")

add_library(cbp STATIC cbp.c memory.c tokens.c ${sources})
add_library(cbp::cbp ALIAS cbp)
set_target_properties(cbp PROPERTIES C_STANDARD 11 C_EXTENSIONS OFF POSITION_INDEPENDENT_CODE ON UNITY_BUILD OFF)

# A copy of cbp.h alone, since the other headers' names could hide an app's own.
configure_file(cbp.h include/cbp.h COPYONLY)
target_include_directories(cbp INTERFACE "${CMAKE_CURRENT_BINARY_DIR}/include")

# Only the float kernels may fuse a multiply and an add: planning must round alike everywhere.
# An app's -ffast-math would break the checks for NaN. Without a build type, CMake would not optimise at all.
target_compile_options(cbp PRIVATE $<$<CONFIG:>:-O3> -fno-fast-math -ffp-contract=off)
set_source_files_properties(${floats} PROPERTIES COMPILE_OPTIONS -ffp-contract=fast)

if(UNIX)
  target_link_libraries(cbp PRIVATE m)
endif()
if(CBP_THREADS)
  set(THREADS_PREFER_PTHREAD_FLAG ON)
  find_package(Threads REQUIRED)
  target_link_libraries(cbp PRIVATE Threads::Threads)
else()
  target_compile_definitions(cbp PRIVATE CBP_NO_THREADS)
endif()

# Apple's builds compile a file for several architectures at once, and Xcode may choose them after CMake has run.
# So there, each of x86's flags is marked as being for that one alone.
set(x86_only "")
if(APPLE AND CMAKE_C_COMPILER_ID MATCHES Clang)
  set(x86_only -Xarch_x86_64)
  target_compile_options(cbp PRIVATE -Wno-unused-command-line-argument)
endif()

function(cbp_define_for_dispatch name)
  set_property(SOURCE kernels/choose.c APPEND_STRING PROPERTY COMPILE_FLAGS " ${x86_only} -D${name}")
endfunction()

# Compiles kernels once more with these flags, each through a file that is empty on any other architecture.
function(cbp_add_variant variant architecture flags)
  list(TRANSFORM flags PREPEND "${x86_only} ")
  list(JOIN flags " " flags)
  foreach(kernel IN LISTS ARGN)
    get_filename_component(name "${kernel}" NAME_WE)
    set(file "${CMAKE_CURRENT_BINARY_DIR}/variants/${name}_${variant}.c")
    file(GENERATE OUTPUT "${file}"
         CONTENT "#ifdef ${architecture}\n#define CBP_VARIANT ${variant}\n#include \"${kernel}\"\n#endif\n")
    target_sources(cbp PRIVATE "${file}")
    set_source_files_properties("${file}" PROPERTIES COMPILE_FLAGS "${flags}")
    if(kernel IN_LIST floats)
      set_source_files_properties("${file}" PROPERTIES COMPILE_OPTIONS -ffp-contract=fast)
    endif()
  endforeach()
endfunction()

# The compiler is asked for its target, since CMAKE_SYSTEM_PROCESSOR does not follow flags such as -m32.
if(CBP_DISPATCH)
  include(CheckCSourceCompiles)
  set(CMAKE_TRY_COMPILE_TARGET_TYPE STATIC_LIBRARY)
  set(CMAKE_REQUIRED_QUIET ON)
  check_c_source_compiles("int is[__x86_64__];" CBP_IS_X86_64)
  check_c_source_compiles("int is[__aarch64__ * __linux__];" CBP_IS_ARM64_LINUX)
  if(CBP_IS_X86_64 OR x86_only)
    cbp_define_for_dispatch(CBP_DISPATCH)
    cbp_add_variant(avx2 __x86_64__ "-mavx2;-mfma" ${bytes} ${floats})
    cbp_add_variant(avx512 __x86_64__ "-mfma;-mavx512f;-mavx512bw;-mavx512vl;-mavx512vnni" ${bytes} ${floats})
    set(CMAKE_REQUIRED_FLAGS "${x86_only} -mavxvnni")
    check_c_source_compiles("int is;" CBP_HAS_AVXVNNI)
    if(CBP_HAS_AVXVNNI)
      cbp_define_for_dispatch(CBP_AVXVNNI)
      cbp_add_variant(avxvnni __x86_64__ "-mavx2;-mfma;-mavxvnni" ${bytes})
    endif()
  elseif(CBP_IS_ARM64_LINUX) # and Android
    cbp_define_for_dispatch(CBP_DISPATCH)
    cbp_add_variant(dotprod __aarch64__ -march=armv8.2-a+dotprod ${bytes})
  endif()
endif()

if(CMAKE_SOURCE_DIR STREQUAL CMAKE_CURRENT_SOURCE_DIR)
  add_executable(cbp-run main.c)
  target_link_libraries(cbp-run PRIVATE cbp)
endif()
