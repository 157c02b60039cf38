import { type RequestHandler, Router } from "express";
import type { UnlockedCa } from "../../ca/ca.js";
import type { Service } from "../node/service.js";
import type { Door } from "./doors.js";

// The routes of sign-on. Until it is configured, each is unknown, and nothing behind it is loaded.

export function signOnRoutes(ca: UnlockedCa, service: Service): Router {
  const settings = ca.config.sign_on;
  function through(door: Door): RequestHandler {
    return async (request, response, next) => {
      if (settings === undefined) return next();
      const { answer } = await import("./doors.js");
      await answer(door, { ca, settings, service, request, response });
    };
  }
  return Router()
    .get("/sign-in", through("signIn"))
    .get("/signed-in", through("finishSignIn"))
    .get("/account", through("showAccount"))
    .post("/account", through("takeForm"))
    .get("/login", through("showLogin"))
    .post("/login", through("answerCommand"));
}
