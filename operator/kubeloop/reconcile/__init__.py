"""The reconciler, which drives the engine, and the Backend protocol through which it reads and acts."""
