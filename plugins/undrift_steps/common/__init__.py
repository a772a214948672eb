"""What several built-in plugins need. They import this, the framework and `numerics`, but not one another."""
