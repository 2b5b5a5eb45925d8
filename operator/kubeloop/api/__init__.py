"""The pydantic models of the custom resources, and the generator of their CRDs."""
