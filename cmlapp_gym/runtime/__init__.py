"""What long computations need from the machine: threads, memory and a progress bar."""
