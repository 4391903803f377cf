"""What the compiled code is built from: compilation and caching, raw pointers, SIMD."""
