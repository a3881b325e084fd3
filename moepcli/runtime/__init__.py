"""What the machine offers: cores, memory, threads, files, a compiler. Any layer may import this."""
