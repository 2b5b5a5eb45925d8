"""The rules of a CronWorkflow, as one function from facts to actions. It does no I/O and reads no clock."""
