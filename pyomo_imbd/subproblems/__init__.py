"""A declared model's sub-problems: posed, screened, solved and checked."""
