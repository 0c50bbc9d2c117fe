import { availableParallelism } from "node:os";
import { defineConfig } from "vitest/config";

export default defineConfig({
  test: {
    include: ["test/**/*.test.ts"],
    // The default leaves a core free, which on two cores halves the speed.
    maxWorkers: availableParallelism(),
    setupFiles: ["test/setup.ts"],
    // Tests assert results, never timings, so the limits only have to catch a hang.
    testTimeout: 300_000,
    hookTimeout: 600_000,
  },
});
