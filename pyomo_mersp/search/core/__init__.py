"""What every compiled search shares: frames, memory, hNLP steps, enumeration, planes and rows."""
