"""The limits on the size and cost of users' input."""

MIB = 1024 * 1024

MAX_ITEMS = 1_000_000
"""The number of items in one list."""

MAX_FILE_BYTES = 64 * MIB
"""The size of a list file or a manifest file, after any gzip is decompressed."""

MAX_VALUE_DEPTH = 100
"""How deeply lists and maps may nest in JSON or YAML."""

MAX_FILE_VALUES = 10_000_000
"""The number of values in one file. Values take many times more room in memory than on disk."""

MAX_ALIAS_BYTES = 16 * MIB
"""How much expanding its aliases may add to one YAML file, measured roughly as JSON."""

MAX_RANGE = 1_000_000_000
"""The number of items in a `range` or `matrix` with no `where` or `parallelItems`. Such items are not stored."""

MAX_STEP_DEPTH = 20
"""How deeply lists of steps may nest in one Workflow or template."""

MAX_CALL_DEPTH = 10
"""The length of a chain of templates in which each calls the next."""

MAX_EXPRESSION_CHARACTERS = 16_384
EXPRESSION_SECONDS = 2.0
"""The CPU time for one expression, or for one check against a wait's schema."""
EXPRESSION_MEMORY_BYTES = 1024 * MIB

MAX_OUTPUT_BYTES = 4 * MIB
"""The size of one program's stdout, or of all its output files together."""

MAX_FILES_BYTES = 4 * MIB
"""The total size of the `files` of one program."""

MAX_DOWNLOADS = 100
"""The number of separate downloads of one program. A folder counts as one, and so do the artifacts of a loop."""

MAX_ARGUMENT_BYTES = 127 * 1024
"""The size of one variable, argument or script. Linux allows 128 KiB, including a variable's name."""

MAX_ENVIRONMENT_BYTES = 2 * MIB
"""The total size of a program's variables and arguments. Linux allows a quarter of the default 8 MiB stack."""

MAX_ITEM_VARIABLE_BYTES = 64 * 1024
"""The size of an item that is passed in a variable. A program gets a larger item in a file."""

MAX_LIVE_ITEMS = 2000
"""The number of items in flight in a whole run, including items that have no Job."""

MAX_ITEMS_AWAITING_LOCKS = 50
"""The number of items of one loop that may wait for locks. Further items are admitted as those get their locks."""

MAX_LOCK_NAME_CHARACTERS = 253

MAX_QUEUED_TIMES = 100
"""The number of scheduled times that may wait their turn under `concurrencyPolicy: Queue`."""

MAX_BACKFILL_TIMES = 10_000
"""The number of scheduled times in the range of one `kubeloop backfill`."""

MAX_PACK_BYTES = 2 * MIB
"""The total size of the inputs of the items in one Job. The items of a pack that do not fit get another Job."""
