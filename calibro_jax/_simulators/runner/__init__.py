"""Running a simulator many times, here or on a cluster, and keeping the runs."""
