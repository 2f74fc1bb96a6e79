"""What is known when: readings as they arrive, prices as they are published, and the forecasts made from them."""
