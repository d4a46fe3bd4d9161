"""How numerical work is laid out on the machine: precision, threads, shapes and devices."""
