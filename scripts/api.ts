/** `npm run api` rewrites docs/api.txt, the listing of the public API. A test fails while that is out of date. */
import { writeFileSync } from "node:fs";
import { LISTING, surveyApi } from "../tests/support/public_api.ts";

writeFileSync(LISTING, surveyApi().listing);
