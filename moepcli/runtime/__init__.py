"""What the machine offers: cores, memory, threads and the compiler. Any layer may import this."""
