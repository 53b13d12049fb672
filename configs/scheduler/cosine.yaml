# trainer.warmup_steps of warm-up, then trainer.schedule. For any torch scheduler, set scheduler._target_.
{}
