"""The closed loop: controller, plant and disturbances."""
