"""Every limit on what a user may hand in, in one place."""

MIB = 1024 * 1024

MAX_ITEMS = 1_000_000
"""Items in one list."""

MAX_FILE_BYTES = 64 * MIB
"""A list or a manifest file, after any gzip is unpacked."""

MAX_VALUE_DEPTH = 100
"""Lists and maps within one another, in JSON or YAML."""

MAX_FILE_VALUES = 10_000_000
"""Values in one CSV or YAML file, which take many times more room in memory than on disk."""

MAX_ALIAS_BYTES = 16 * MIB
"""What the aliases of one YAML file may add to it, roughly as JSON."""

MAX_RANGE = 1_000_000_000
"""Items in a `range` or a `matrix`, which are computed and never stored."""

MAX_STEP_DEPTH = 20
"""Lists of steps within one another, in one Workflow or template."""

MAX_CALL_DEPTH = 10
"""Templates that call one another."""

MAX_EXPRESSION_CHARACTERS = 16_384
EXPRESSION_SECONDS = 2.0
"""Processor time for one expression, or for one check against a wait's schema."""
EXPRESSION_MEMORY_BYTES = 1024 * MIB

MAX_OUTPUT_BYTES = 4 * MIB
"""One program's stdout, or all its output files."""

MAX_FILES_BYTES = 4 * MIB
"""All `files` of one program."""

MAX_ARGUMENT_BYTES = 127 * 1024
"""One variable, argument or script. Linux allows 128 KiB, name included."""

MAX_ENVIRONMENT_BYTES = 2 * MIB
"""All variables and arguments of one program. Linux allows a quarter of the stack, which is 8 MiB by default."""

MAX_ITEM_VARIABLE_BYTES = 64 * 1024
"""A larger item arrives in a file."""

MAX_LIVE_ITEMS = 2000
"""Items in flight over a whole run, those that hold no Job included."""

MAX_PACK_BYTES = 2 * MIB
"""What the items of one Job may bring with them. Past this, the rest of the pack takes a further Job."""
