"""From sets and tables to groups, designs and checked results."""
