"""Generated SIMD routines: how they are written, compiled and called."""
