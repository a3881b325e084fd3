"""Operations on pictures, which know nothing of the model."""
