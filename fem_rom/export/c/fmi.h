/* The types of the Functional Mock-up Interface 2.0 (fmi-standard.org), as far as a co-simulation FMU needs them. */
#ifndef FEM_ROM_FMI_H
#define FEM_ROM_FMI_H

#include <stddef.h>

typedef enum { FMI_OK, FMI_WARNING, FMI_DISCARD, FMI_ERROR } FmiStatus;
enum { FMI_CO_SIMULATION = 1 };
enum { FMI_LAST_SUCCESSFUL_TIME = 2, FMI_TERMINATED = 3 };

typedef struct {
    void (*log)(void *environment, const char *instance, FmiStatus status, const char *category, const char *format,
                ...);
    void *(*allocate)(size_t count, size_t size);
    void (*release)(void *memory);
    void (*step_finished)(void *environment, FmiStatus status);
    void *environment;
} FmiCallbacks;

/* A simulator that links several FMUs' sources into one program gives each a prefix, and exports none. */
#if defined(FMI2_FUNCTION_PREFIX)
#define FMI_JOINED(prefix, name) prefix##name
#define FMI_PREFIXED(prefix, name) FMI_JOINED(prefix, name)
#define FMI_NAME(name) FMI_PREFIXED(FMI2_FUNCTION_PREFIX, name)
#define FMI_EXPORT
#else
#define FMI_NAME(name) name
#if defined(_WIN32)
#define FMI_EXPORT __declspec(dllexport)
#elif defined(__GNUC__)
#define FMI_EXPORT __attribute__((visibility("default")))
#else
#define FMI_EXPORT
#endif
#endif

#endif
