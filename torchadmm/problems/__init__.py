"""Problems: each chooses the parts of the step, and judges when it is done."""
