"""The compiled slot dynamics, observation and reward, over a batch of networks."""
