"""Ask whether values are traced, and compile programs in pieces that outlive an edit."""
