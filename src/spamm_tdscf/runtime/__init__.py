"""Threads, ranks, the ledger, the allocator and safe files: what every layer runs on."""
