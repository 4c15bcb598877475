"""Many loops in one process: their queues, their ownership, the workers and the metrics."""
